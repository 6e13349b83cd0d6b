//! Moving trees between a volume, host directories and tar archives.
