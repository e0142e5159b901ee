"""One input's loop: its detectors, speech guard, clip cutter and health."""
