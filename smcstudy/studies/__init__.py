"""One subpackage a study: its options, one replicate, and its report."""
