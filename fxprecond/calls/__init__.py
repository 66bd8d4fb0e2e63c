"""The public calls and classes. No layer under this one tells the kinds of model apart."""
