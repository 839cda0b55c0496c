"""The paper's code, which is key format 1: sparse parity checks on a random generator matrix."""
