"""Language modelling on the bytes of text files."""
