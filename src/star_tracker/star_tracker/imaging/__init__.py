"""Work on pixels that the stages share: the background, connected regions and the star fit."""
