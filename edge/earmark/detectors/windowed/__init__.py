"""Other people's classifiers, such as BirdNET and YAMNet, which score whole windows of samples."""
