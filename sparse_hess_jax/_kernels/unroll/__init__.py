"""The kernel compiler's first stage, which turns a program into scalar code for its terms."""
