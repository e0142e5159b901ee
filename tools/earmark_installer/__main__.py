import sys

from earmark_installer.commands import main

sys.exit(main(sys.argv[1:]))
