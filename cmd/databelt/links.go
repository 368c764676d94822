package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"databelt.dev/databelt/internal/adminapi"
	"databelt.dev/databelt/internal/redact"
)

func linksCommand() *cobra.Command {
	var flags adminFlags
	return flags.command(&cobra.Command{
		Use:   "links",
		Short: "List each node's links, their rates, and what waits for them",
		Long: "List the links of all nodes within reach, one row for each direction: whether it is up, its declared and\n" +
			"measured rate, the events and bytes that wait in each class, its next contact, and when that queue will be through.",
		Example: "  databelt links\n  databelt links --json | jq '.links[] | select(.state == \"down\")'",
		Args:    cobra.NoArgs,
	}, func(cmd *cobra.Command, client *adminapi.Client, _ []string) error {
		links, err := client.Links(cmd.Context())
		if err != nil {
			return err
		}
		if flags.asJSON {
			err = printJSON(cmd.OutOrStdout(), links)
		} else {
			err = links.Print(cmd.OutOrStdout())
		}
		warnUnreachable(cmd.ErrOrStderr(), links.Unreachable)
		for _, gap := range links.Gaps {
			fmt.Fprintln(cmd.ErrOrStderr(), "databelt: incomplete:", redact.Printable(gap))
		}
		return err
	})
}
