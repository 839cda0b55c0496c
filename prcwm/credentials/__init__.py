"""What an image file says about itself: C2PA Content Credentials, and plain labels."""
