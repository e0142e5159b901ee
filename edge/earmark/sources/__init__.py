"""Live audio: microphones, and RTSP, HTTP and HLS streams."""
