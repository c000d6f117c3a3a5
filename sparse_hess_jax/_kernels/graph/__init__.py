"""The second stage: scalar code, simplified and differentiated."""
