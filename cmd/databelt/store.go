package main

import (
	"errors"

	"github.com/spf13/cobra"
)

// storeCommands are the subcommands of store. Each file adds its own.
var storeCommands []func() *cobra.Command

func storeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "store",
		Short:   "Check, repair, back up or restore a node's store",
		Example: "  databelt store check databelt-store\n  databelt store backup edge-1.backup",
		Args:    cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			return badInput(errors.New("say what to do with the store: check, repair, backup or restore"))
		},
	}
	for _, subcommand := range storeCommands {
		cmd.AddCommand(subcommand())
	}
	return cmd
}
