"""Blind restoration. All of it is this project's addition; none of it is in the paper.

Images here are float32 arrays of (channel, height, width), with one or three channels.
"""
