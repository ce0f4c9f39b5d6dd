"""Inference on penalised smooths."""
