"""What a peptide's sequence predicts: when it elutes, and how it fragments."""
