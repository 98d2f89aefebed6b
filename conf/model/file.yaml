# Your own: model.path=FILE.py, and model.NAME=VALUE for its parameters
name: file
path: null
class_name: null # where the file holds several models
