"""Turns a fitted model into text or plain values: summaries, model files and pickles."""
