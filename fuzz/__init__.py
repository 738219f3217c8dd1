"""Coverage-guided fuzzing of Tenure's own parsers and decoders."""
