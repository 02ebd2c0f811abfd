"""This package handles what happens between steps: [[events]], and the recording of arrivals."""
