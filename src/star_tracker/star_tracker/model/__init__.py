"""The values that stages exchange: camera, frame, results, guide and site."""
