"""The door for maps: from files and objects to plain layers.

`files` and `memory` turn what users bring into a `Layer` for each band, and `facts` settles each
layer's band, beam, unit and frame.
"""
