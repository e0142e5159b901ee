"""`earmark serve`: clips in, stems and timelines out."""
