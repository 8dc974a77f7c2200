"""Time steppers, the compiled CPU kernel, and streamed ensemble moments."""
