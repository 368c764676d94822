package main

import "github.com/spf13/cobra"

func commands() []*cobra.Command {
	return []*cobra.Command{
		// one command to a line
		serveCommand(),
		demoCommand(),
		benchCommand(),
		planCommand(),
		simulateCommand(),
		orbitsCommand(),
		sendCommand(),
		checkCommand(),
		traceCommand(),
		statesCommand(),
		linksCommand(),
		deadLettersCommand(),
		drainCommand(),
		storeCommand(),
		versionCommand(),
	}
}
