"""The first stage: from a program to the scalar code of each of its terms."""
