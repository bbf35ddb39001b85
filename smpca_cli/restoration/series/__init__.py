"""Planes that clean each other: frames, slices, bands, or one scene in many lights.

`likeness` says which planes are related, `plan` measures their noise, and `window` restores some of them. The filters
take a stack as float32 (channel, plane, height, width), in opponent colours and with even noise.
"""
