"""`python -m jaxres` is the `jaxres` command."""

from jaxres.cli.main import main

if __name__ == "__main__":
    main()
