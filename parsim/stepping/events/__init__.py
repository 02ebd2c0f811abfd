"""What happens between steps: [[events]], and the recording of arrival times."""
