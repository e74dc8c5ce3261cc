"""What users write: `Model`, `Problem` and scenario files, and their translation for the engines."""
