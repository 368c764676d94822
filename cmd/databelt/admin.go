package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"

	"github.com/spf13/cobra"

	"databelt.dev/databelt/internal/adminapi"
	"databelt.dev/databelt/internal/node"
)

// adminFlags are those of the commands that ask a running node.
type adminFlags struct {
	url, token string
	trust      trustFlag
	asJSON     bool
}

// command makes cmd one that runs with a client for the admin address.
func (f *adminFlags) command(cmd *cobra.Command, run func(*cobra.Command, *adminapi.Client, []string) error) *cobra.Command {
	set := cmd.Flags()
	set.StringVar(&f.url, "admin", "", "`URL` of any node's admin address (default: DATABELT_ADMIN, or http://"+node.DefaultAdminListen+")")
	set.StringVar(&f.token, "admin-token", "", "that node's `token` (default: DATABELT_ADMIN_TOKEN)")
	f.trust.addTo(set)
	set.BoolVar(&f.asJSON, "json", false, "print JSON")
	if cmd.ValidArgsFunction == nil {
		cmd.ValidArgsFunction = cobra.NoFileCompletions
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		client, err := f.client(cmd)
		if err != nil {
			return badInput(err)
		}
		defer client.Close()
		var refusal *adminapi.Refusal
		if err = run(cmd, client, args); errors.As(err, &refusal) && refusal.Status == http.StatusBadRequest {
			return badInput(err)
		}
		return err
	}
	return cmd
}

func (f *adminFlags) client(cmd *cobra.Command) (*adminapi.Client, error) {
	// An unset shell variable must not turn a command on another installation.
	if cmd.Flags().Changed("admin") && f.url == "" {
		return nil, errors.New("--admin is empty")
	}
	secure, err := f.trust.config()
	if err != nil {
		return nil, err
	}
	client, err := adminapi.NewClient(
		cmp.Or(f.url, os.Getenv("DATABELT_ADMIN"), node.DefaultAdminListen), cmp.Or(f.token, os.Getenv("DATABELT_ADMIN_TOKEN")), secure)
	if err != nil {
		return nil, fmt.Errorf("--admin: %w", err)
	}
	return client, nil
}

type listed interface {
	Header() []string
	Row() []string
}

// printList prints each page as it comes: as a table, or as a JSON array under key.
func printList[Item listed](
	cmd *cobra.Command, asJSON bool, key, noun string, list func(visit func([]Item) error) ([]adminapi.Unreachable, error),
) error {
	var none Item
	out, count := cmd.OutOrStdout(), 0
	table := adminapi.Table{To: out, Header: none.Header()}
	unreachable, err := list(func(items []Item) error {
		var rows [][]string
		for _, item := range items {
			if count++; !asJSON {
				rows = append(rows, item.Row())
			} else if count == 1 {
				fmt.Fprintf(out, "{%q: [\n  %s", key, compactJSON(item))
			} else {
				fmt.Fprintf(out, ",\n  %s", compactJSON(item))
			}
		}
		return table.Print(rows)
	})
	switch {
	case err != nil:
		return err
	case asJSON && count == 0:
		fmt.Fprintf(out, "{%q: [], \"unreachable\": %s}\n", key, compactJSON(unreachable))
	case asJSON:
		fmt.Fprintf(out, "\n], \"unreachable\": %s}\n", compactJSON(unreachable))
	case count == 0:
		fmt.Fprintf(out, "No %ss.\n", noun)
	}
	warnUnreachable(cmd.ErrOrStderr(), unreachable)
	return nil
}

// compactJSON encodes what was itself decoded from JSON, which cannot fail.
func compactJSON(value any) []byte {
	encoded, _ := json.Marshal(value)
	return encoded
}

func warnUnreachable(to io.Writer, unreachable []adminapi.Unreachable) {
	for _, u := range unreachable {
		fmt.Fprintln(to, "databelt: incomplete:", u)
	}
}

func traceCommand() *cobra.Command {
	var flags adminFlags
	return flags.command(&cobra.Command{
		Use:   "trace ID",
		Short: "Show what happened to a workflow or an event, on every node",
		Long: "Gather the record of a workflow from all nodes within reach, and print it as a timeline.\n" +
			"ID is a workflow id, as in the Databelt-Workflow-Id header of the 202, or the id of any of its events.",
		Example: "  databelt trace flood-17\n  databelt trace 6f1c0a52 --admin https://sat-1:9092 --json",
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, client *adminapi.Client, args []string) error {
		trace, err := client.Trace(cmd.Context(), args[0])
		switch {
		case err != nil:
			return err
		case flags.asJSON:
			return printJSON(cmd.OutOrStdout(), trace)
		}
		return trace.Print(cmd.OutOrStdout())
	})
}

func statesCommand() *cobra.Command {
	var flags adminFlags
	return flags.command(&cobra.Command{
		Use:     "states",
		Short:   "List the states that each node holds, and what they wait for",
		Example: "  databelt states\n  databelt states --json | jq '[.states[].size] | add'",
		Args:    cobra.NoArgs,
	}, func(cmd *cobra.Command, client *adminapi.Client, _ []string) error {
		return printList(cmd, flags.asJSON, "states", "state", func(visit func([]adminapi.State) error) ([]adminapi.Unreachable, error) {
			return client.States(cmd.Context(), visit)
		})
	})
}
