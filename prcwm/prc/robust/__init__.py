"""The robust code, which is key format 2: each sign is the sum of two hidden bits.

message --payload.seal--> payload --outer--> hidden bits u, v --inner--> signs

Every draw in `payload`, `outer`, `inner` and `keygen` is part of the format: a change would orphan
each image marked so far. `decode` and `poses` are free to change.
"""
