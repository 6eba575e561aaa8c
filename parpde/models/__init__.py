"""The models. Each has a folder with a settings.py and a model.py, and a line in registry.py."""
