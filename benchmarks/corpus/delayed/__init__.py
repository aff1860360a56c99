"""Delay equations, judged by jitcdde."""
