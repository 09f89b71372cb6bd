"""The colours of all pictures. The accents are from Okabe and Ito's palette for colour-blind readers."""

BACKGROUND = "#F6F7F9"
WHITE = "#FFFFFF"
LINE = "#DDE1E7"
WALL = "#39424E"
TEXT = "#1F2933"
MUTED = "#66707C"

AGENT = "#7A2E8E"
TARGET = "#0072B2"
BEHAVIOR = "#D55E00"
GOAL = "#009E73"
HALLWAY = "#F9EBB2"
START = HALLWAY
REGION = "#DCEEF9"  # the states in which a prediction has interest
SKEWED = "#FBD9BF"  # the states in which the behavior policy is not uniform
