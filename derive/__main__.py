from derive.cli.app import script

script()
