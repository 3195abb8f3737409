"""`unfolded-vb train`: train the unfolded network with Lightning."""

import argparse

from unfolded_vb.cli.running import warn

COMMON_OPTIONS = """\
common settings, as flags or as keys of the YAML (docs/training.md):
  --model.method NAME             jed-vb (default), jed-vb-paper or pilot-vb
  --model.layers N                the depth
  --model.learn [NAME,...]        of damping, temperature, gain_prior, noise_prior,
                                  doppler_prior, profiles, radio_prior, spectra and
                                  detector_damping
  --model.tied true               all layers share their parameters
  --model.max_paths 0             a receiver without paths, trained on all streams at once
  --model.receiver FILE.py:CLASS  your own subclass of Receiver, with its arguments as
                                  --model.receiver.init_args.NAME VALUE
  --model.start_from CHECKPOINT   train on from these weights
  --data.snr_db [LOW,HIGH]        each batch draws its own, as it does from
                                  --data.modulation and --data.num_paths
  --data.scenario.SETTING VALUE   any other setting of the simulation
  --data.scenario.channel [TDL-A,CDL-C]
                                  take the channel from the models of TR 38.901
  --data.file FRAMES              train on your own frames, without truth
  --trainer.max_epochs N          or any other option of Lightning's Trainer
  --trainer.default_root_dir DIR  where the run is kept (default: runs/version_N)
  --ckpt_path DIR/last.ckpt       resume a run
  --print_config                  print every setting as YAML, and stop
"""


def run(argv: list[str]) -> None:
    # Lightning takes seconds to import, so its parser only gets what this one leaves.
    arguments, rest = _parser().parse_known_args(argv)

    from unfolded_vb.training.run import train

    trained = train(["--help"] if arguments.help_all else rest, arguments.config)
    if trained is None:
        return
    path = trained.path
    flags = f"--checkpoint {path}" + (f" --method {trained.class_path}" if trained.class_path else "")
    print(f"The trained receiver is {path}. Use it with: unfolded-vb infer FRAMES {flags}")
    for rival, improvement in trained.improvements.items():
        if improvement == 0:
            warn(f"{path} scores just as the {rival}: these frames do not use what --model.learn names")
        elif improvement < 0:
            warn(
                f"{path} is worse than the {rival}: its held-out loss is {-improvement:.3g} higher. "
                "Try a lower --model.learning_rate, or more frames"
            )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="unfolded-vb train",
        usage="%(prog)s [--config YAML] [--SETTING VALUE ...]",
        description="Train the unfolded network on simulated frames, or on a frame file.",
        epilog=COMMON_OPTIONS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument(
        "-c",
        "--config",
        metavar="YAML",
        action="append",
        default=[],
        help="settings, such as configs/train-default.yaml; the flags override them",
    )
    parser.add_argument("--help-all", action="store_true", help="describe every setting")
    return parser
