"""The first thing to run on new hardware. It needs only the library's dependencies."""
