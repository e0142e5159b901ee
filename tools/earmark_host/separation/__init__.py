"""MRX (Petermann et al., 2022): a soundtrack into music, speech and sound effects."""
