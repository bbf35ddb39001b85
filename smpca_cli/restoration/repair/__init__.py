"""Filling holes, and finding what covers a part of a picture. Pictures are (channel, height, width) float32."""
