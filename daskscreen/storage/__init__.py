"""Our own storage: places on disks, in buckets and on the web, and what we write there."""
