"""Finished studies: `search`, `network`, and the first line-up of `compare`.

They stay so that their stored folders resume and redraw. Only the commands import them.
"""
