"""From what drivers and logs report to whole, ordered and screened samples."""
