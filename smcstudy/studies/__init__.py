"""One file a study: what it stores, and how one replicate is run."""
