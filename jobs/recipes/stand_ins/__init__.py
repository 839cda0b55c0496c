"""The recipes of the stand-ins for StegaStamp, SSL and Stable Signature."""
