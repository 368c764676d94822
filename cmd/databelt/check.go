package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"databelt.dev/databelt/adapters/manifest"
	"databelt.dev/databelt/cmd/internal/outline"
)

func checkCommand() *cobra.Command {
	var paths []string
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "check -f PATH...",
		Short: "Validate manifests and print the workflow that they describe",
		Long: `Check reads Broker, Trigger and Topology manifests as serve does, and contacts nothing.

It prints each Broker with its named states, its Triggers in workflow order, the
fusion groups, why a neighbour is not fused, and emitted types that no Trigger
takes. If the manifests have errors it lists them all and exits with 2.`,
		Example: `  databelt check -f workflow.yaml -f topology.yaml
  databelt check -f manifests/ --json`,
		RunE: func(cmd *cobra.Command, more []string) error {
			if paths = append(paths, more...); len(paths) == 0 {
				return badInput(errors.New("name a manifest file or folder, as in: databelt check -f workflow.yaml"))
			}
			doc, warnings, err := manifest.Load(paths)
			for _, warning := range warnings {
				fmt.Fprintln(cmd.ErrOrStderr(), "warning:", warning)
			}
			if err != nil {
				return badInput(err)
			}
			described, err := outline.Of(doc)
			if err != nil {
				return badInput(err)
			}
			if asJSON {
				return printJSON(cmd.OutOrStdout(), struct {
					*outline.Outline
					Warnings []string `json:"warnings"`
				}{described, append([]string{}, warnings...)})
			}
			_, err = fmt.Fprint(cmd.OutOrStdout(), described)
			return err
		},
	}
	cmd.Flags().StringArrayVarP(&paths, "filename", "f", nil, "a manifest file or a folder of them (repeatable)")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}
