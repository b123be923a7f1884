"""From a learned correction to a formula: a library of terms, a search, and the evidence."""
