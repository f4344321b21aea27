"""CMS Combine datacards."""
