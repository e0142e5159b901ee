"""The index of an MP4 or M4A, read in pieces. FFmpeg holds it whole: 17 MB for each hour."""
