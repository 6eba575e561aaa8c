"""What a case's data do in time, so that no step passes over it. Start at `timeline.py`.

Every answer follows from the case, the time and the model's step alone. So ranks agree without
messages, and a restart needs no state.
"""
