from nemo_reco.cli import main

main()
