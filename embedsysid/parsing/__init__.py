"""Text to cells, numbers and times. Files and links share it, so both give the same bits."""
