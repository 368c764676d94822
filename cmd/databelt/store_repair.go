package main

import (
	"github.com/spf13/cobra"

	"databelt.dev/databelt/internal/storecheck"
)

func storeRepairCommand() *cobra.Command {
	options := &storecheck.Options{Repair: true}
	cmd := examineCommand(&cobra.Command{
		Use:   "repair STORE",
		Short: "Save all that can be saved of a damaged store, and list what is lost",
		Long: `Repair removes the damaged records from a store, which is a folder or a Redis URL,
and rebuilds a folder's queue.db if that is damaged. Stop the node first.

It deletes nothing: the damaged file and records are set aside. If it is
interrupted, run it again. It leaves damaged payloads to the node, which
fetches another copy if there is one.`,
		Example: `  databelt store repair databelt-store
  databelt store repair redis://127.0.0.1:6379 --node edge-1`,
	}, options)
	cmd.Flags().StringVar(&options.Aside, "set-aside", ".", "the folder for the records that are removed from a Redis")
	return cmd
}
