"""Runs JAX from plain Python (the host): precision, compiling, devices, threads and progress."""
