// What /dashboard/overview answers.

export type State = "healthy" | "degraded" | "unavailable";

export interface Overview {
  isPartial: boolean;
  route: string[];
  /** In the order of their keys. */
  peers: Peer[];
  totals: Record<State, number>;
  page: { offset: number; size: number; of: number };
  shards: Shard[];
  transfers: { shard: Title; from: string; to: string; bytes: number; of: number }[];
  events: { key: string; time: number; shard: Title; what: { leader: string } | { joined: string[]; left: string[] } }[];
}

export interface Peer {
  id: string;
  zone: string | null;
  address: string;
  /** Null if it has not answered. */
  view: {
    isDraining: boolean;
    copies: number;
    leads: number;
    failed: number;
    /** The longest time in each, in microseconds, and its number of calls. */
    buckets: [number, number][];
    levels: (string | null)[];
  } | null;
}

export interface Title {
  service: string;
  number: number | null;
}

export interface Shard {
  id: string;
  title: Title;
  actor: string;
  hash: string;
  state: State;
  epoch: number | null;
  leader: string | null;
  members: { id: string; lag: number | null; answers: boolean }[];
}

export type Child = Node | string | false | null | undefined;

/** What `momonga dev` adds to the page. */
export interface Extension {
  name(id: string): string | undefined;
  /** The peers to show, given those that were found. */
  peers(found: Peer[]): Peer[];
  trouble(id: string): string | undefined;
  controls(id: string): Child;
}
