from gridshed_trainer.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
