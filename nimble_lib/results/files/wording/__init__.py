"""The sentences of the methods. `data`, `model` and `uncertainty` each write one paragraph."""
