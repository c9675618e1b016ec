"""What words, numbers, dates and zones mean as files write them. Nothing here chooses between readings."""
