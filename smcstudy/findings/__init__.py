"""One file a study or experiment: what its stored results say."""
