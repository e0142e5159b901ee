"""Runs birdnetlib's analyser on the files named. It needs librosa, so it has its own Python."""

import sys

from birdnetlib import Recording
from birdnetlib.analyzer import Analyzer

if __name__ == "__main__":
    analyzer = Analyzer()
    for path in sys.argv[1:]:
        recording = Recording(analyzer, path, min_conf=0.5)
        recording.analyze()
        print(recording.detections)
